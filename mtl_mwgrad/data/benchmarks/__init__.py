"""The paper's benchmarks: their sources, downloads, overlays and DataModules."""

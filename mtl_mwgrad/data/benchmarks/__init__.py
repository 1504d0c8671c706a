"""The paper's benchmarks: their source images, overlays and DataModules."""

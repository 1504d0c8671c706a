"""Reading files, building overlays, and the DataModules."""

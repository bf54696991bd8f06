"""Case files, array files and run folders."""

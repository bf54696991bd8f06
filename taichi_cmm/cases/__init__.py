"""Problems with their options: case files, and the scenes."""

"""An interpreter for the part of MATLAB that case files use. It has no loops and no file access."""

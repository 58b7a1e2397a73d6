"""One runner, the files that it writes, and a folder for each kind of job."""

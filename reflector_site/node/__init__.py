"""Running a node: starting and watching its processes and servers."""

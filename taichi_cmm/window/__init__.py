"""The interactive window, on a running simulation or a stored run."""

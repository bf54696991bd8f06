"""The choice of a device, where the user leaves it to `auto`."""

"""`make calibrate`."""

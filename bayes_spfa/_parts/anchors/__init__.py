"""Variables that keep the curves of an earlier calibration."""

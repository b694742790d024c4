"""The public functions and the Calibrator."""

"""How fast the engine is: calibration, online correction, and estimates of each job's progress."""

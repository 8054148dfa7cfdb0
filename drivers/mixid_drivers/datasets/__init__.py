"""Datasets: the values of an ECU's labels, as calibration tools exchange them in DCM and CDFX."""

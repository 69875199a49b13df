"""The steps that follow the adjustment for nonresponse: calibration and trimming."""

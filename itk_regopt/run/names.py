"""The names of our own files in an output folder."""

TFM, H5, MODEL, REPORT = "transform.tfm", "transform.h5", "motion.npz", "report.html"
PARAMETERS = "motion_parameters.csv"

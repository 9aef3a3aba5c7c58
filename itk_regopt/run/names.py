"""The names of our own files in an output folder, and of the levels of its log."""

TFM, H5, MODEL, REPORT = "transform.tfm", "transform.h5", "motion.npz", "report.html"
PARAMETERS = "motion_parameters.csv"
UNFINISHED = "UNFINISHED.txt"
LOG_LEVELS = ("info", "warning", "error", "off")
ERROR_MAP, STRUCTURES = "error_map.nrrd", "structures.csv"
TEMPLATE, SUBJECT, INVERSE = "template.nrrd", "subject-{:02}", "inverse"

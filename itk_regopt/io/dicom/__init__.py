"""DICOM, through pydicom: scans with their phases, doses, and structures."""

"""Self-contained HTML reports of a registration."""

from itk_regopt.report.motion import write_motion_report
from itk_regopt.report.pair import write_pair_report

__all__ = ["write_motion_report", "write_pair_report"]

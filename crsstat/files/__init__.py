"""Data files into frames."""

from crsstat.files.codes import suspicious_codes
from crsstat.files.reading import read

__all__ = ["read", "suspicious_codes"]

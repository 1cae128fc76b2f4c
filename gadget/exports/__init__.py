"""A stored result as pictures, a report, or files for other programs. The suffix picks the format."""

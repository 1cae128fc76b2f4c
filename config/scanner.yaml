# For FIRE and OpenRecon: uint16 series with window and orientation attributes.
output:
  style: scanner

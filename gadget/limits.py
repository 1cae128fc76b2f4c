"""The largest scans we take. They keep a damaged file or a faulty client from exhausting the machine."""

MIN_MATRIX = 8
MAX_MATRIX = 1024
MAX_COILS = 128
MAX_PARTITIONS = 1024
MAX_MULTIBAND = 8  # Slices excited at once.
MAX_FRAMES = 65535  # An image's index has 16 bits.
MAX_HEADER_BYTES = 16 << 20

MAX_FRAME_BYTES = 12 << 30  # The readouts of one frame: a slice, a stack of stars or a volume.
MAX_WAITING_BYTES = 16 << 30  # The readouts of all frames that are not complete yet.
MAX_KEPT_BYTES = 8 << 30  # Finished frames, kept on disk in case more of their spokes arrive.
MAX_CALIBRATION_BYTES = 256 << 20  # Calibration-only lines; further ones are skipped.
MEMORY_BYTES = 64 << 20  # Readouts beyond this wait in a temporary file.

MAX_WINDOW_BYTES = 1 << 30  # Complete frames that wait for the others of their slice.
MAX_VOLUMES_BYTES = 4 << 30  # The same for volumes, which are far larger.
PROGRESS_SECONDS = 10.0  # Between two notices of how far a volume has come.
PAUSE_SECONDS = 3.0  # After this long without a readout, they go out.
BATCH_SECONDS = 1.0  # For a GPU, a slice waits so long for the next ones.
GROUPS_IN_HAND = 4  # Being reconstructed or waiting to be collected, per scan.
GROUP_PIXELS = 8 * 128**2  # For every four cores. A group with more in all its frames counts as several.
FRAMES_EXPLAINED = 32  # Frames for which a report shows how they came about.
PHASE_REFERENCES = MAX_PARTITIONS  # Slices whose phase is remembered from one group to the next.
WARM_STARTS = 32  # Movies whose last two results are remembered: one for each slice, contrast and set.

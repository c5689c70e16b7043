"""The memory that reading and solving take, so that a job that would not fit is refused at once."""

# Bytes at the peak of a reconstruction, beside the libraries' own: the solver's state and its
# temporaries for each slice, and the traced rays and FBP's weights once.
_PER_PIXEL, _PER_RAY, _PER_TRACED_RAY = 110, 90, 120
_PER_VALUE_READ = 40


def reading_bytes(values: int) -> int:
    return _PER_VALUE_READ * values


def solving_bytes(slices: int, pixels: int, rays: int) -> int:
    return slices * (_PER_PIXEL * pixels + _PER_RAY * rays) + _PER_TRACED_RAY * rays

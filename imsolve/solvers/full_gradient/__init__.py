"""Methods that apply the whole operator at every step."""

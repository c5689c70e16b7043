"""Ways of projecting. `choice.py` has their protocol, and picks one."""

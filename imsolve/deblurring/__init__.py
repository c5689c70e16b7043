"""Sharpen photographs and stacks: `imsolve.deblur` and `imsolve deblur`."""

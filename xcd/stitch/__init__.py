"""Operators that no halo serves: tiles are reduced, joined along their boundaries, and finished."""

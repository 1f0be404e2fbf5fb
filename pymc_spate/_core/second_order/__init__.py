"""Second-order dynamics: the forcing has a memory, so each mode's state is two complex numbers."""

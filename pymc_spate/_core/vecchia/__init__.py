"""The SPDE on the whole plane, seen at points: no basis, and a cost linear in the rows."""

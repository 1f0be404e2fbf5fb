"""The Vecchia approximation of the SPDE at points: no basis, and a cost linear in the rows."""

"""Several followers: who depends on whom, and the forms in which independent followers and chains are solved."""

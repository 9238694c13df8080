"""How well the data of a least-squares fit determine the leader's variables."""

"""Problems that stand in for another, each with what its solution says about the original."""

"""The proof: SCIP branches on a relaxation, and each point that it finds is either taken or cut off."""

"""What is read off CasADi expressions, and their fast evaluation."""

"""The problem near its optimum, written as one program with complementarity pairs."""

"""The starts of one continuous solve: each through the method, the polish and the judge, in order or on workers."""

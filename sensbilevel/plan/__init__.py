"""From the structure of a problem and the settings to the stages that solve it."""

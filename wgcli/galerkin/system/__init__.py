"""From the terms of the equation to the linear system on the faces."""

"""From a user's text to functions of points, with no mesh in sight."""

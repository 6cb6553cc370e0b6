"""From a radio, a recording or another program's file to frames, and from frames to a recording."""

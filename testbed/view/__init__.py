"""The live view: a web page on a radio or a recording.

A feed's threads capture and estimate, and leave only their newest snapshot. The server draws that with Bokeh
for each tab that is ready for one, so nothing ever waits for a browser.
"""

"""One module or folder for each file format. `detect.py` tells them apart."""

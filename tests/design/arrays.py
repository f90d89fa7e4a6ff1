"""A raster held in memory."""

import numpy as np


class ArrayRaster:
    def __init__(self, values, classes=None, commonest=None):
        self.values, self.classes, self.commonest = np.array(values, float), classes or {}, commonest
        self.minimum, self.maximum = np.nanmin(self.values), np.nanmax(self.values)
        self.mean, self.sd = np.nanmean(self.values), np.nanstd(self.values)

    def at(self, row, col, time=None):
        rows, cols = self.values.shape
        inside = (row >= 0) & (row < rows) & (col >= 0) & (col < cols)
        return np.where(inside, self.values[row % rows, col % cols], np.nan)

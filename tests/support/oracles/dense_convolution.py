import numpy as np


def convolution_matrix(h, length, mode):
    """Entry by entry, from the definition."""
    matrix = np.zeros((length + len(h) - 1 if mode == "full" else length, length))
    for step in range(length):
        for age, tap in enumerate(h):
            output = (step + age) % length if mode == "circular" else step + age
            if output < len(matrix):
                matrix[output, step] += tap
    return matrix

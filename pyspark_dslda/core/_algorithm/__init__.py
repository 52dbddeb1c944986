"""The paper's Algorithm 1, its error bars, and Fisher's rule with its calibration."""

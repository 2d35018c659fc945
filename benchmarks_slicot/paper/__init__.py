"""The experiments of Gosea and Güttel's paper, rerun."""

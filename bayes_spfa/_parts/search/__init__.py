"""What the residuals of a rough fit show, from which a model gets what no setting decided."""

"""The paper's sections 2 to 5: the constraint, points, metrics, retractions, repair and sampling."""

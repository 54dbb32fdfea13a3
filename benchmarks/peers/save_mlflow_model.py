"""Wraps a pickled list of scikit-learn models as one MLflow model: save_mlflow_model.py PICKLE FOLDER."""

import pickle
import sys
from pathlib import Path

import mlflow
import numpy as np


class Stack(mlflow.pyfunc.PythonModel):
    def __init__(self, models):
        self.models = models

    def predict(self, context, model_input, params=None):
        return np.column_stack([model.predict_proba(model_input)[:, 1] for model in self.models])


if __name__ == "__main__":
    stack = Stack(pickle.loads(Path(sys.argv[1]).read_bytes()))
    mlflow.pyfunc.save_model(sys.argv[2], python_model=stack, pip_requirements=[])

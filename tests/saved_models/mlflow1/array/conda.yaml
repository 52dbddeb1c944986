channels:
- conda-forge
dependencies:
- python=3.11.7
- pip<=23.2.1
- pip:
  - mlflow-skinny==3.19.0
  - numpy==2.4.6
  - scipy==1.17.1
  - pandas==3.1.2
  - pyarrow==27.0.0
name: mlflow-env

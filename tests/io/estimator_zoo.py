"""Small classifiers of each kind that scikit-learn and xcd have, which load without being trusted."""

import numpy as np
from sklearn import (
    calibration,
    cluster,
    decomposition,
    discriminant_analysis,
    ensemble,
    feature_selection,
    gaussian_process,
    kernel_approximation,
    linear_model,
    model_selection,
    multiclass,
    naive_bayes,
    neighbors,
    neural_network,
    preprocessing,
    svm,
    tree,
)
from sklearn.pipeline import make_pipeline

import xcd

LINEAR = linear_model.LogisticRegression()
TREE = tree.DecisionTreeClassifier(max_depth=3)
BINS = {"n_bins": 4, "strategy": "uniform"}

ZOO = {
    "tree": TREE,
    "forest": ensemble.ExtraTreesClassifier(2, max_depth=3),
    "bagging": ensemble.BaggingClassifier(TREE, 2, max_features=0.5),
    "adaboost": ensemble.AdaBoostClassifier(n_estimators=2),
    "boosting": ensemble.GradientBoostingClassifier(n_estimators=1),
    "histogram boosting": ensemble.HistGradientBoostingClassifier(max_iter=1, min_samples_leaf=5),
    "categorical boosting": make_pipeline(
        preprocessing.KBinsDiscretizer(encode="ordinal", **BINS),
        ensemble.HistGradientBoostingClassifier(max_iter=1, min_samples_leaf=5, categorical_features=[0, 1, 2, 3]),
    ),
    "kd tree": neighbors.KNeighborsClassifier(leaf_size=10, p=3),
    "ball tree": neighbors.KNeighborsClassifier(
        algorithm="ball_tree", metric="mahalanobis", metric_params={"VI": np.eye(4)}
    ),
    "brute neighbours": neighbors.KNeighborsClassifier(algorithm="brute", p=1),
    "radius": neighbors.RadiusNeighborsClassifier(outlier_label="most_frequent"),
    "svm": make_pipeline(preprocessing.StandardScaler(), svm.SVC(probability=True)),
    "sparse svm": make_pipeline(preprocessing.KBinsDiscretizer(**BINS), svm.SVC()),
    "perceptron": neural_network.MLPClassifier((3,), max_iter=5),
    "calibrated": calibration.CalibratedClassifierCV(svm.LinearSVC(), cv=2),
    "voting": ensemble.VotingClassifier([("linear", LINEAR), ("bayes", naive_bayes.GaussianNB())], voting="soft"),
    "stacking": ensemble.StackingClassifier([("lda", discriminant_analysis.LinearDiscriminantAnalysis())], cv=2),
    "one against one": multiclass.OneVsOneClassifier(linear_model.SGDClassifier()),
    "gaussian process": gaussian_process.GaussianProcessClassifier(),
    "grid search": model_selection.GridSearchCV(LINEAR, {"C": [1, 2]}, cv=2, scoring="f1_macro"),
    "polynomial": make_pipeline(feature_selection.SelectKBest(k=2), preprocessing.PolynomialFeatures(), LINEAR),
    "splines": make_pipeline(decomposition.PCA(2), preprocessing.SplineTransformer(), LINEAR),
    "clusters": make_pipeline(cluster.KMeans(3), kernel_approximation.Nystroem(n_components=5), LINEAR),
    "cascade": xcd.CascadeForest(n_forests=1, n_estimators=1, max_layers=2, tol=-1),
    "weighted vote": xcd.WeightedVote([xcd.TunedSVM(C=1.0, gamma=1.0), xcd.ExtremeLearningMachine(5)]),
}

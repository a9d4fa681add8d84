import filtrax as fx


def experiment(key):
    model = fx.LinearGaussian(0.9, 1, 1, 1, 0, 1)
    x, y = fx.simulate(model, key, 5)
    return {"loglik": fx.loglik(model, y), "path": (x, x[0] > 0)}

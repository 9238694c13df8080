import casadi as ca

from sensbilevel import Model


def build(plants=3):
    model = Model("Plants", symbol=ca.MX)
    cost = model.parameter("cost", 0.5)
    price = model.leader.variable("price", lower=0, upper=10)
    output = model.follower.variable("output", size=plants, lower=0)
    model.leader.maximize((10 - price) * ca.sum1(output))
    model.follower.maximize(price * ca.sum1(output) - cost * ca.sumsqr(output))
    return model


def plot(result, figure):
    figure.subplots().bar(range(len(result["output"])), result["output"])

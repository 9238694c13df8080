"""Size the four exchangers of a feed preheat train, so that an operator can meet every upset in a given range.

The feed takes heat from the product, then from the reactor's effluent, and last from steam. Water cools the effluent
the rest of the way. Each exchanger has a bypass or a valve, so the operator may set any duty that its area can pass.
"""

import numpy as np

from sensbilevel import Model

ABOUT = {
    "description": "The cheapest heat exchanger network that can be operated through every upset in a range",
    "source": "Posed for this project; the data are illustrative",
    "n": 4,
    "m": 0,
    "reference": {"best": 177.815844},
}

# The nominal value, the expected deviation either way, and the unit. A flow is a heat capacity flow.
UPSETS = {
    "feed_flow": (20, 3, "kW/K"),
    "feed_inlet": (30, 10, "°C"),
    "product_flow": (12, 1.5, "kW/K"),
    "effluent_flow": (15, 2, "kW/K"),
    "effluent_inlet": (180, 10, "°C"),
    "fouling": (0.3, 0.15, "m² K/kW"),
}
EXCHANGERS = ["product", "effluent", "heater", "cooler"]
CLEAN = [0.6, 0.6, 1.2, 0.8]  # kW/(m² K), the coefficient of each before it fouls
FEED_TARGET = 170  # °C
PRODUCT_INLET = 120  # °C
PRODUCT_LIMIT = 65  # °C, for storage
EFFLUENT_TARGET = 50  # °C
STEAM = 200  # °C
WATER_INLET = 20  # °C
WATER_OUTLET = 30  # °C
LEAST_APPROACH = 5  # K

model = Model("FlexiblePreheatTrain")
flexibility = model.parameter("flexibility", 1)  # the share of the expected deviations that must be met
area = model.leader.variable("area", names=EXCHANGERS, lower=1, upper=400, start=50, unit="m²")
model.leader.minimize(sum(10 + 2.5 * area[i] ** 0.7 for i in range(4)))  # k€

upsets = model.for_all("upsets")
feed_flow, feed_inlet, product_flow, effluent_flow, effluent_inlet, fouling = (
    upsets.variable(name, lower=nominal - flexibility * swing, upper=nominal + flexibility * swing, unit=unit)
    for name, (nominal, swing, unit) in UPSETS.items()
)

# What the operator sets, and the temperature differences at both ends of each exchanger, which follow from that.
limits = [3000, 3000, model.parameter("steam_limit", 1600), model.parameter("water_limit", 1400)]
duty = upsets.recourse("duty", names=EXCHANGERS, lower=0, upper=limits, start=900, unit="kW")
approach = {"names": EXCHANGERS, "lower": LEAST_APPROACH, "upper": 200, "start": 40, "unit": "K"}
hot_end = upsets.recourse("hot_end", **approach)
cold_end = upsets.recourse("cold_end", **approach)

feed_warm = feed_inlet + duty[0] / feed_flow
feed_hot = feed_warm + duty[1] / feed_flow
product_outlet = PRODUCT_INLET - duty[0] / product_flow
effluent_warm = effluent_inlet - duty[1] / effluent_flow
ends = [
    (PRODUCT_INLET - feed_warm, product_outlet - feed_inlet),
    (effluent_inlet - feed_hot, effluent_warm - feed_warm),
    (STEAM - FEED_TARGET, STEAM - feed_hot),
    (effluent_warm - WATER_OUTLET, EFFLUENT_TARGET - WATER_INLET),
]
for i, name in enumerate(EXCHANGERS):
    upsets.require(hot_end[i] == ends[i][0], cold_end[i] == ends[i][1], name=f"ends of {name}")
    mean_difference = (hot_end[i] * cold_end[i] * (hot_end[i] + cold_end[i]) / 2) ** (1 / 3)  # Chen's log mean
    upsets.require(duty[i] * (1 / CLEAN[i] + fouling) <= area[i] * mean_difference, name=f"area of {name}")
upsets.require(feed_hot + duty[2] / feed_flow == FEED_TARGET, name="feed target")
upsets.require(effluent_warm - duty[3] / effluent_flow == EFFLUENT_TARGET, name="effluent target")
upsets.require(product_outlet <= PRODUCT_LIMIT, name="product limit")


def plot(result, figure):
    """The temperatures along the feed's way, in each of the cases that decide the design."""
    cases = result.worst_cases.head(3)
    for axes, (_, case) in zip(figure.subplots(1, len(cases), sharey=True, squeeze=False)[0], cases.iterrows()):
        heat = np.cumsum([0, *(case[f"duty[{name}]"] for name in EXCHANGERS[:3])])
        feed = case["feed_inlet"] + heat / case["feed_flow"]
        axes.plot(heat, feed, ".-", color="#0072B2", label="feed")
        for i, (name, colour) in enumerate(zip(EXCHANGERS[:3], ("#E69F00", "#D55E00", "#CC79A7"))):
            hot = feed[i : i + 2] + np.array([case[f"cold_end[{name}]"], case[f"hot_end[{name}]"]])
            axes.plot(heat[i : i + 2], hot, ".-", color=colour, label="steam" if name == "heater" else name)
            axes.fill_between(heat[i : i + 2], feed[i : i + 2], hot, color=colour, alpha=0.15, linewidth=0)
        title = f"Feed of {case['feed_flow']:.3g} kW/K at {case['feed_inlet']:.3g} °C"
        axes.set(title=title, xlabel="heat taken by the feed (kW)", ylabel="temperature (°C)")
        axes.legend(fontsize=8, loc="lower right")

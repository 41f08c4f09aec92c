// Pairwise Frank-Wolfe steps for each pair that has several paths. `_sweep.py` has the same in Python.

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <vector>

namespace {

constexpr double ROUNDING = 4 * std::numeric_limits<double>::epsilon();
constexpr double CLOSE_ENOUGH = 0.25;
constexpr int MOST_TRIALS = 60;

struct Link {
    double base, scale, capacity, power, flow, cost, slope;

    void load(double amount) {
        flow = amount;
        const double use = std::max(amount, 0.0) / capacity;
        // `pow` takes most of a step's time, and nearly every network has these powers.
        const double rate = power == 4 ? use * use * use : power == 1 ? 1 : use > 0 ? std::pow(use, power - 1) : 0;
        cost = base + scale * rate * use;
        slope = scale * rate * power / capacity;
    }
};

struct Change {
    Link* link;
    double sign, start;
};

// Move at most `limit` along the changes, to where both paths cost about the same. Return how much.
double shift(const std::vector<Change>& changes, double limit) {
    double difference = 0, slope = 0, size = 0;
    for (const Change& change : changes) {
        difference += change.sign * change.link->cost;
        slope += change.link->slope;
        size += change.link->cost;
    }
    if (!(difference < -ROUNDING * size)) return 0;
    const double close = std::max(-CLOSE_ENOUGH * difference, ROUNDING * size);
    double step = 0, low = 0, high = limit;
    for (int trial = 0; trial <= MOST_TRIALS; ++trial) {
        const double newton = slope > 0 ? step - difference / slope : limit;
        if (trial == MOST_TRIALS) step = low;
        else if (low < newton && newton < high) step = newton;
        else if (trial == 0) step = limit;
        else step = low > 0 ? std::sqrt(low) * std::sqrt(high) : high / 16;
        difference = slope = 0;
        for (const Change& change : changes) {
            change.link->load(change.start + change.sign * step);
            difference += change.sign * change.link->cost;
            slope += change.link->slope;
        }
        if (std::abs(difference) <= close || (difference < 0 && step == limit)) break;
        (difference < 0 ? low : high) = step;
    }
    return step;
}

}  // namespace

// Visit the pairs forwards and then backwards.
extern "C" void fw_sweep(int64_t link_count, int64_t pair_count, const double* base, const double* scale,
                         const double* capacity, const double* power, const int64_t* first_path,
                         const int64_t* first_entry, const int32_t* entries, const double* signs,
                         double* path_flows, double* link_flows) {
    std::vector<Link> links(link_count);
    for (int64_t i = 0; i < link_count; ++i) {
        links[i] = {base[i], scale[i], capacity[i], power[i], 0, 0, 0};
        links[i].load(link_flows[i]);
    }
    std::vector<double> direction(link_count), costs;
    std::vector<Change> changes;
    for (int64_t visit = 0; visit < 2 * pair_count; ++visit) {
        const int64_t pair = std::min(visit, 2 * pair_count - 1 - visit);
        const int64_t first = first_path[pair], last = first_path[pair + 1];
        costs.assign(last - first, 0);
        for (int64_t path = first; path < last; ++path) {
            double cost = 0;
            for (int64_t k = first_entry[path]; k < first_entry[path + 1]; ++k) cost += signs[k] * links[entries[k]].cost;
            costs[path - first] = cost;
        }
        const int64_t best = first + (std::min_element(costs.begin(), costs.end()) - costs.begin());
        for (int64_t path = first; path < last; ++path) {
            if (!(path_flows[path] > 0 && costs[path - first] > costs[best - first])) continue;
            for (int64_t k = first_entry[best]; k < first_entry[best + 1]; ++k) direction[entries[k]] += signs[k];
            for (int64_t k = first_entry[path]; k < first_entry[path + 1]; ++k) direction[entries[k]] -= signs[k];
            changes.clear();
            for (const int64_t row : {best, path}) {
                for (int64_t k = first_entry[row]; k < first_entry[row + 1]; ++k) {
                    const int32_t i = entries[k];
                    if (direction[i] != 0) changes.push_back({&links[i], direction[i], links[i].flow});
                    direction[i] = 0;
                }
            }
            const double step = shift(changes, path_flows[path]);
            path_flows[path] -= step;
            path_flows[best] += step;
        }
    }
    for (int64_t i = 0; i < link_count; ++i) link_flows[i] = std::max(links[i].flow, 0.0);
}

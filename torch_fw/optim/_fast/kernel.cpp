// A whole optimizer step on a box, on a CPU. `kernel.py` builds and calls it.
//
// A step is bound by memory traffic. On a box the iterate y is a function of x, m and the step sizes so
// far, so each pass replays them in registers and writes nothing until the end.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <type_traits>
#include <vector>

enum Method : int64_t { kSliding, kProjection, kByGradient, kByDiameter, kByLr };

struct Options {  // keep in step with _Options in kernel.py
  double lower, upper, lr, beta, decay, weight, eps, inner_tol, sign, keep, idle;
  int64_t method, cap, threads, is_double;
};

struct Slot {  // a row of the table in slots.py
  void *x, *g, *m, *v, *center, *residual, *tolerance;
  float *step;
  int64_t size;
};

namespace {

constexpr int kReplay = 4;        // from this many moves on, each pass writes y and r out
constexpr int64_t kChunk = 8192;  // sums are taken by chunk, so the number of threads cannot change them

struct Sums {
  double gap = 0, curvature = 0, size = 0;
};

// Every pass must replay to the same bits, so fusing is never left to the compiler.
template <class T> inline T mad(T a, T b, T c) {
#if defined(__FMA__) || defined(__ARM_FEATURE_FMA)
  return std::fma(a, b, c);
#else
  return a * b + c;
#endif
}

template <class Pass> Sums over_chunks(int64_t size, int64_t threads, Pass pass) {
  if (size <= kChunk) return pass(0, size);
  const int64_t chunks = (size + kChunk - 1) / kChunk;
  std::vector<Sums> parts(chunks);
#pragma omp parallel for schedule(static) num_threads(threads) if (threads > 1 && chunks >= 8)
  for (int64_t c = 0; c < chunks; ++c) parts[c] = pass(c * kChunk, std::min(size, (c + 1) * kChunk));
  Sums total;
  for (const Sums &part : parts) {
    total.gap += part.gap;
    total.curvature += part.curvature;
    total.size += part.size;
  }
  return total;
}

template <class T, bool Momentum, bool Metric> struct Step {
  T *x, *m, *v, *kept_h;  // H is kept, since a square root in every pass costs more than reading it
  const T *g, *r0;  // r0, times r0_sign, is the subproblem's gradient at x
  T sign, r0_sign, lower, upper, blend, decay, weight, eps, idle;
  T step[kReplay], step_over_lr[kReplay];

  T metric(T squares) const {
    const T h = std::sqrt(squares) + eps, most = std::numeric_limits<T>::max() * T(1e-8);
    return h > most ? most : h;
  }
  // What an entry's vertex takes in place of `bound`. The passes are bound by arithmetic, so an entry with no
  // gradient is seen to here, once: it takes 0 if `idle` is 1, and otherwise its own value, so that it stays.
  T end(T bound, T y, T r) const {
    const T own = mad(-idle, y, y);
    return r != 0 ? bound : own;
  }
  static T offset(T y, T r, T low, T high) { return y - (r < 0 ? high : low); }  // y - lmo(r)
  T clamp(T y) const { return std::min(std::max(y, lower), upper); }  // keeps NaN

  // Updates the averages of entry i, and gives m and H.
  void average(int64_t i, T &r, T &h) const {
    const T gradient = r = sign * g[i];
    h = 1;
    if (Momentum) r = m[i] = mad(blend, gradient - m[i], m[i]);
    if (Metric) h = metric(v[i] = mad(weight * gradient, gradient, decay * v[i]));
  }

  // Gives y, r and H after the moves so far, and returns the next offset.
  template <int Moves> T replay(int64_t i, T &y, T &r, T &h) const {
    y = x[i], r = r0_sign * r0[i], h = Metric ? kept_h[i] : T(1);
    const T low = end(lower, y, r), high = end(upper, y, r);
#pragma GCC unroll 4
    for (int k = 0; k < Moves; ++k) {
      const T d = offset(y, r, low, high);
      y = mad(-step[k], d, y);
      r = mad(-step_over_lr[k], Metric ? h * d : d, r);
    }
    return offset(y, r, low, high);
  }

  // Each pass works on a copy of the options, which the compiler knows that no store can change.
  template <bool Squared> Sums first(int64_t begin, int64_t end) const {
    const Step s = *this;
    T gap = 0, curvature = 0, size = 0;
#pragma omp simd reduction(+ : gap, curvature, size)
    for (int64_t i = begin; i < end; ++i) {
      T r, h;
      s.average(i, r, h);
      if (Metric) s.kept_h[i] = h;
      const T y = s.x[i], d = offset(y, r, s.end(s.lower, y, r), s.end(s.upper, y, r));
      gap = mad(r, d, gap), curvature = mad(h * d, d, curvature), size += Squared ? r * r : std::abs(r);
    }
    return {gap, curvature, size};
  }

  // With Keep, y and r are written out on the way, so that later passes start from them.
  template <int Moves, bool Keep> Sums aim(int64_t begin, int64_t end, T *r_out) const {
    const Step s = *this;
    T gap = 0, curvature = 0;
#pragma omp simd reduction(+ : gap, curvature)
    for (int64_t i = begin; i < end; ++i) {
      T y, r, h;
      const T d = s.template replay<Moves>(i, y, r, h);
      if (Keep) s.x[i] = y, r_out[i] = r;
      gap = mad(r, d, gap), curvature = mad(h * d, d, curvature);
    }
    return {gap, curvature, 0};
  }

  template <int Moves> Sums write(int64_t begin, int64_t end) const {
    const Step s = *this;
#pragma omp simd
    for (int64_t i = begin; i < end; ++i) {
      T y, r, h;
      s.template replay<Moves>(i, y, r, h);
      s.x[i] = s.clamp(y);
    }
    return {};
  }

  Sums shrink(int64_t begin, int64_t end, T keep) const {  // weight decay
    const Step s = *this;
#pragma omp simd
    for (int64_t i = begin; i < end; ++i) s.x[i] = s.clamp(keep * s.x[i]);
    return {};
  }

  Sums project(int64_t begin, int64_t end, T lr) const {
    const Step s = *this;
    T poison = 0;
#pragma omp simd reduction(+ : poison)
    for (int64_t i = begin; i < end; ++i) {
      T r, h;
      s.average(i, r, h);
      s.x[i] = s.clamp(mad(-lr, Metric ? r / h : r, s.x[i]));
      poison += r * 0;
    }
    return {poison, 0, 0};
  }
};

// Calls body with the count of moves as a constant, so that the replay unrolls.
template <class Body> Sums with_moves(int moves, Body body) {
  switch (moves) {
    case 0: return body(std::integral_constant<int, 0>());
    case 1: return body(std::integral_constant<int, 1>());
    case 2: return body(std::integral_constant<int, 2>());
    case 3: return body(std::integral_constant<int, 3>());
    default: return body(std::integral_constant<int, kReplay>());
  }
}

// Steps one tensor, leaves its first gap and its moves in `report`, and returns its oracle calls.
template <class T, bool Momentum, bool Metric>
int64_t run(const Options &o, const Slot &slot, T *scratch, double *report) {
  const double t = *slot.step += 1;
  const double bias = 1 - std::pow(o.beta, t), root = o.decay < 1 ? std::sqrt(1 - std::pow(o.decay, t)) : 1;
  const double lr = o.lr * root / bias;
  Step<T, Momentum, Metric> s{};
  s.x = (T *)slot.x, s.m = (T *)slot.m, s.v = (T *)slot.v, s.g = (T *)slot.g;
  s.kept_h = scratch;
  if (Metric) scratch += slot.size;
  s.sign = o.sign, s.r0 = Momentum ? s.m : s.g, s.r0_sign = Momentum ? 1 : o.sign;
  s.lower = o.lower, s.upper = o.upper;
  s.blend = 1 - o.beta, s.decay = o.decay, s.weight = o.weight, s.eps = o.eps * root, s.idle = o.idle;
  auto pass = [&](auto body) { return over_chunks(slot.size, o.threads, body); };

  if (o.keep != 1) pass([&](int64_t a, int64_t b) { return s.shrink(a, b, o.keep); });
  if (o.method == kProjection) {
    if (pass([&](int64_t a, int64_t b) { return s.project(a, b, lr); }).gap != 0)
      std::fill(s.x, s.x + slot.size, std::numeric_limits<T>::quiet_NaN());
    return 0;
  }

  Sums sums = pass([&](int64_t a, int64_t b) {
    return o.method == kByGradient ? s.template first<true>(a, b) : s.template first<false>(a, b);
  });
  report[0] = sums.gap / bias, report[1] = 0;
  double threshold = o.inner_tol * std::max(sums.gap, 0.0);
  if (slot.tolerance) {
    T &epsilon = *(T *)slot.tolerance;
    if (report[0] > 0 && (epsilon == 0 || report[0] < epsilon)) epsilon = 0.8 * report[0];
    threshold = epsilon * bias / 2;
  }

  int64_t calls = 1;
  int moves = 0;
  while (true) {
    const bool finite = std::isfinite(sums.gap);
    if (finite && !(o.method == kSliding ? sums.gap > threshold : sums.size > 0)) break;
    const double step = o.method == kSliding      ? lr * sums.gap / sums.curvature
                        : o.method == kByGradient ? lr * std::sqrt(sums.size / sums.curvature)
                        : o.method == kByDiameter ? o.lr / ((o.upper - o.lower) * std::sqrt(double(slot.size)))
                                                  : o.lr;
    s.step[moves] = finite ? std::min(step, 1.0) : std::numeric_limits<double>::quiet_NaN();
    s.step_over_lr[moves] = s.step[moves] / lr;
    ++moves, ++report[1];
    if (!finite || calls == o.cap) break;
    const bool keep = calls >= kReplay;
    sums = with_moves(moves, [&](auto k) {
      return pass([&](int64_t a, int64_t b) {
        constexpr int so_far = decltype(k)::value;
        return keep ? s.template aim<so_far, true>(a, b, scratch) : s.template aim<so_far, false>(a, b, nullptr);
      });
    });
    if (keep) s.r0 = scratch, s.r0_sign = 1, moves = 0;
    ++calls;
  }
  if (report[1])
    with_moves(moves, [&](auto k) {
      return pass([&](int64_t a, int64_t b) { return s.template write<decltype(k)::value>(a, b); });
    });
  return calls;
}

template <class T> int64_t dispatch(const Options &o, const Slot &slot, void *scratch, double *report) {
  auto chosen = slot.m ? (slot.v ? run<T, true, true> : run<T, true, false>)
                       : (slot.v ? run<T, false, true> : run<T, false, false>);
  return chosen(o, slot, (T *)scratch, report);
}

}  // namespace

// `scratch` has room for the largest tensor once for a metric, and once more if the cap exceeds kReplay.
// `report` has two entries for each slot.
extern "C" int64_t fw_step(const Options *options, const Slot *slots, int64_t count, void *scratch, double *report) {
  int64_t calls = 0;
  for (int64_t i = 0; i < count; ++i)
    calls += (options->is_double ? dispatch<double> : dispatch<float>)(*options, slots[i], scratch, report + 2 * i);
  return calls;
}

// Robust tabu search for quadratic assignment (Taillard, 1991). `_local_search.py` builds and calls it.
//
// The cost is Σ_t Σ_ij a[t][i][j]·b[t][p[i]][p[j]] / 2 + Σ_i linear[i][p[i]] over one or two terms t. Each
// a[t] and b[t] has a zero diagonal, and both are symmetric or both antisymmetric.
#include <algorithm>
#include <chrono>
#include <cstdint>
#include <limits>
#include <new>
#include <random>
#include <vector>

namespace {

#if defined(__AVX512F__)
constexpr int kBytes = 64;
#elif defined(__AVX2__)
constexpr int kBytes = 32;
#else
constexpr int kBytes = 16;
#endif

template <class T> struct Aligned : std::allocator<T> {
  template <class U> struct rebind { using other = Aligned<U>; };
  T *allocate(size_t count) { return (T *)::operator new(count * sizeof(T), std::align_val_t(kBytes)); }
  void deallocate(T *memory, size_t) { ::operator delete(memory, std::align_val_t(kBytes)); }
};

template <class T, int Terms> class Search {
  // Compilers do not vectorise these short loops well on their own. Rows are padded to whole vectors.
  typedef T Lanes __attribute__((vector_size(kBytes), may_alias));
  static constexpr int kLanes = kBytes / sizeof(T);
  using Table = std::vector<T, Aligned<T>>;
  static Lanes &lanes(const T *at) { return *(Lanes *)at; }

 public:
  Search(int n, const double *a, const double *b, const double *linear, int64_t *p)
      : n(n), width((n + kLanes - 1) / kLanes * kLanes), p(p), score(padded(linear)), delta(n * width),
        free_at(n * width), until(n * n), least(width) {
    for (int t = 0; t < Terms; ++t) {
      A[t] = padded(a + t * n * n), B[t] = padded(b + t * n * n);
      da[t].resize(width), db[t].resize(width), db_by_row[t].resize(width);
      const T sign = t == 0 ? 1 : -1;  // b[p[j]][l] is sign·b[l][p[j]]
      for (int i = 0; i < n; ++i)
        for (int j = 0; j < n; ++j) add(&score[i * width], sign * A[t][i * width + j], &B[t][p[j] * width]);
    }
    for (int i = 0; i < n; ++i) refresh(i);
  }

  // Leaves the best permutation in p. Ends at a local minimum unless time runs out.
  void run(int64_t iterations, double seconds, double tenure, uint64_t seed, T noise) {
    const auto start = std::chrono::steady_clock::now();
    std::minstd_rand random(seed);
    const int span = std::max(4, int(2 * tenure * n));
    std::vector<int64_t> best(p, p + n);
    T above_best = 0;
    bool improved = true;
    for (int now = 1; now <= iterations || improved; ++now) {
      int r, s;
      improved = false;
      if (choose(now, -above_best - noise, random() % n, r, s)) {
        above_best += delta[r * width + s];
        until[r * n + p[r]] = now + 2 + random() % span;
        until[s * n + p[s]] = now + 2 + random() % span;
        swap(r, s);
        if ((improved = above_best < -noise)) above_best = 0, std::copy(p, p + n, best.begin());
      }
      if (now % 64 == 0 && std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count() > seconds)
        break;
    }
    std::copy(best.begin(), best.end(), p);
  }

 private:
  static constexpr T kNever = std::numeric_limits<T>::max();
  const int n, width;
  int64_t *p;
  Table A[Terms], B[Terms];
  Table score;    // score[i][l]: the cost of row i at column l, with the others where they are
  Table delta;    // what swapping rows i and j changes; kept from i's diagonal block onwards
  Table free_at;  // when that swap stops being tabu
  Table until;    // when row i may return to column l
  Table least, da[Terms], db[Terms], db_by_row[Terms];

  Table padded(const double *matrix) const {
    Table rows(n * width);
    for (int i = 0; i < n; ++i) std::copy(matrix + i * n, matrix + (i + 1) * n, &rows[i * width]);
    return rows;
  }

  void add(T *__restrict to, T factor, const T *__restrict from) const {
    if (factor == 0) return;
    for (int l = 0, end = width; l < end; l += kLanes) lanes(to + l) += factor * lanes(from + l);
  }

  void refresh(int i) {
    const int at = p[i], n = this->n, width = this->width;
    for (int j = 0; j < n; ++j) {
      T change = score[i * width + p[j]] + score[j * width + at] - score[i * width + at] - score[j * width + p[j]];
      change += 2 * A[0][i * width + j] * B[0][at * width + p[j]];  // for an antisymmetric term this cancels
      delta[i * width + j] = delta[j * width + i] = change;
      free_at[i * width + j] = free_at[j * width + i] = std::min(until[i * n + p[j]], until[j * n + at]);
    }
    delta[i * width + i] = kNever;
  }

  // Finds the best swap that is not tabu or changes the cost by less than `aspiration`.
  bool choose(int now, T aspiration, int first, int &r, int &s) {
    T *__restrict low = least.data();
    const int n = this->n, width = this->width;
    const T *changes = delta.data(), *free = free_at.data();
    const Lanes never = Lanes{} + kNever;
    for (int j = 0; j < width; j += kLanes) {
      Lanes best = never;
      for (int at = j, end = std::min(n, j + kLanes) * width; at < end; at += width) {
        const Lanes change = lanes(changes + at);
        const Lanes aspired = change < aspiration ? change : never;
        const Lanes allowed = lanes(free + at) <= T(now) ? change : aspired;
        best = allowed < best ? allowed : best;
      }
      lanes(low + j) = best;
    }
    // Ties go to the first from a random place, so that a plateau is not crossed the same way every time.
    const T lowest = *std::min_element(low, low + n);
    if (lowest == kNever) return false;
    s = std::find(low + first, low + n, lowest) - low;
    if (s == n) s = std::find(low, low + n, lowest) - low;
    const int rows = std::min(n, (s / kLanes + 1) * kLanes);
    for (r = first % rows; delta[r * width + s] != lowest || (free_at[r * width + s] > now && lowest >= aspiration);)
      r = r + 1 == rows ? 0 : r + 1;
    return true;
  }

  void swap(int r, int s) {
    const int n = this->n, width = this->width;
    for (int t = 0; t < Terms; ++t) {
      T *__restrict x = da[t].data(), *__restrict y = db_by_row[t].data(), *__restrict z = db[t].data();
      const T *a_r = &A[t][r * width], *a_s = &A[t][s * width], *b_r = &B[t][p[r] * width], *b_s = &B[t][p[s] * width];
      for (int j = 0; j < width; ++j) x[j] = a_r[j] - a_s[j], z[j] = b_s[j] - b_r[j];
      for (int j = 0; j < n; ++j) y[j] = z[p[j]];
      for (int i = 0; i < n; ++i) {
        add(&score[i * width], x[i], z);
        T *__restrict d = &delta[i * width];
        const T xi = x[i], yi = y[i];
        for (int j = i / kLanes * kLanes; j < width; j += kLanes)
          lanes(d + j) -= (xi - lanes(x + j)) * (yi - lanes(y + j));
      }
    }
    std::swap(p[r], p[s]);
    refresh(r), refresh(s);
  }
};

}  // namespace

// `noise` is the change in cost that rounding can fake. If it is 0, all sums are exact in 32-bit integers.
extern "C" void fw_tabu(int64_t n, int64_t terms, const double *a, const double *b, const double *linear, int64_t *p,
                        int64_t iterations, double seconds, double tenure, uint64_t seed, double noise) {
  auto run = [&](auto search) { search.run(iterations, seconds, tenure, seed, noise); };
  if (noise == 0 && terms == 1) run(Search<int32_t, 1>(n, a, b, linear, p));
  else if (noise == 0) run(Search<int32_t, 2>(n, a, b, linear, p));
  else if (terms == 1) run(Search<double, 1>(n, a, b, linear, p));
  else run(Search<double, 2>(n, a, b, linear, p));
}

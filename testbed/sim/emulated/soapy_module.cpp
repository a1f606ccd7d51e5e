// A SoapySDR module, driver=testbed, that hands every call to the emulated device in soapy_server.py.
// A request is a name and its arguments, with tabs between. The answer is "=" and a value, or "!" and an error.
// A message with "?" is a report on the stream, which comes unasked as it does from a USRP.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cmath>
#include <complex>
#include <deque>
#include <mutex>
#include <random>
#include <sstream>
#include <stdexcept>
#include <thread>

using SoapySDR::Kwargs;
using SoapySDR::Stream;
using std::string;
using Names = std::vector<string>;

namespace {

class EmulatedRadio : public SoapySDR::Device {
  public:
    explicit EmulatedRadio(const string &name) : link(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0)) {
        sockaddr_un address{AF_UNIX, {}};
        const size_t length = name.copy(address.sun_path + 1, sizeof address.sun_path - 1);  // an abstract name
        const timeval patience{2, 0};
        setsockopt(link, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
        setsockopt(link, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
        try {
            if (connect(link, reinterpret_cast<sockaddr *>(&address), sizeof address.sun_family + 1 + length))
                throw std::runtime_error("no such device");
            std::this_thread::sleep_for(std::chrono::duration<double>(std::stod(ask("open"))));
        } catch (...) {
            close(link);
            throw;
        }
    }
    ~EmulatedRadio() override { close(link); }

    string getDriverKey() const override { return get("driver"); }
    string getHardwareKey() const override { return get("hardware"); }
    Kwargs getHardwareInfo() const override { return {{"serial", get("serial")}}; }
    size_t getNumChannels(int) const override { return number("channels"); }

    Names listClockSources() const override { return names("clocks"); }
    void setClockSource(const string &source) override { ask("set", "clock", 0, source); }
    string getClockSource() const override { return get("clock"); }
    void setReferenceClockRate(double rate) override { ask("set", "reference_hz", 0, rate); }
    Names listSensors() const override { return names("sensors"); }
    string readSensor(const string &name) const override { return get(name); }
    Names listSensors(int, size_t) const override { return names("channel_sensors"); }
    string readSensor(int, size_t, const string &name) const override { return get(name); }
    bool hasHardwareTime(const string &) const override { return number("has_time"); }
    long long getHardwareTime(const string &) const override { return std::stoll(get("time_ns")); }

    Names listAntennas(int, size_t) const override { return names("antennas"); }
    void setAntenna(int, size_t channel, const string &name) override { ask("set", "antenna", channel, name); }
    string getAntenna(int, size_t channel) const override { return get("antenna", channel); }
    SoapySDR::Range getGainRange(int, size_t) const override { return {number("least_gain"), number("greatest_gain")}; }
    bool hasGainMode(int direction, size_t) const override { return direction == SOAPY_SDR_RX; }
    void setGainMode(int, size_t channel, bool automatic) override { ask("set", "automatic", channel, automatic); }
    bool getGainMode(int, size_t) const override { return number("automatic"); }
    void setGain(int, size_t channel, double gain) override { ask("set", "gain", channel, gain); }
    double getGain(int, size_t channel) const override { return number("gain", channel); }
    SoapySDR::RangeList getSampleRateRange(int, size_t) const override { return {{number("least_rate"), 56e6}}; }
    void setSampleRate(int, size_t channel, double rate) override { ask("set", "rate", channel, rate); }
    double getSampleRate(int, size_t) const override { return number("rate"); }
    SoapySDR::RangeList getFrequencyRange(int, size_t) const override {
        return {{number("lowest_hz"), number("highest_hz")}};
    }
    // The base class tunes these in turn, each to what the last one left over.
    Names listFrequencies(int, size_t) const override { return names("mixers"); }
    void setFrequency(int, size_t channel, const string &name, double hz, const Kwargs &) override {
        ask("set", name, channel, hz);
    }
    double getFrequency(int, size_t channel, const string &name) const override { return number(name, channel); }

    Stream *setupStream(int, const string &format, const std::vector<size_t> &channels, const Kwargs &args) override {
        if (format != "CF32") throw std::runtime_error("it only streams CF32");
        string listed;
        for (const size_t channel : channels) listed += std::to_string(channel) + " ";
        ask("setup", SoapySDR::KwargsToString(args), listed);
        streamed = channels.size();
        return reinterpret_cast<Stream *>(this);
    }
    size_t getStreamMTU(Stream *) const override { return number("packet_samples"); }
    int activateStream(Stream *, int, long long, size_t) override { return std::stoi(ask("activate")); }
    int deactivateStream(Stream *, int, long long) override { return 0; }

    // A packet counts as copies of its last sample. The answer is how many were taken, or minus the microseconds
    // until there is room.
    int writeStream(Stream *, const void *const *buffers, size_t count, int &flags, long long time_ns,
                    long timeout_us) override {
        std::ostringstream parts;
        parts.precision(9);
        for (size_t channel = 0; count && channel < streamed; channel++) {
            const float *last = static_cast<const float *>(buffers[channel]) + 2 * (count - 1);
            parts << last[0] << ' ' << last[1] << ' ';
        }
        const auto give_up_at = std::chrono::steady_clock::now() + std::chrono::microseconds(timeout_us);
        while (count) {
            const int taken = std::stoi(ask("write", count, flags, time_ns, parts.str()));
            if (taken > 0) return taken;
            const auto now = std::chrono::steady_clock::now();
            if (now >= give_up_at) break;
            std::this_thread::sleep_until(std::min(give_up_at, now + std::chrono::microseconds(-taken)));
        }
        return SOAPY_SDR_TIMEOUT;
    }

    // The answer is an error's code or a count of samples. For 0, the microseconds until there are some follow.
    int readStream(Stream *, void *const *buffers, size_t most, int &flags, long long &time_ns,
                   long timeout_us) override {
        const auto give_up_at = std::chrono::steady_clock::now() + std::chrono::microseconds(timeout_us);
        while (true) {
            std::istringstream block(ask("read", most));
            int count;
            long wait_us;
            block >> count >> wait_us;
            if (count > 0) flags = fill(static_cast<std::complex<float> *>(buffers[0]), count, block, time_ns);
            if (count) return count;
            const auto now = std::chrono::steady_clock::now();
            if (now >= give_up_at) return SOAPY_SDR_TIMEOUT;
            std::this_thread::sleep_until(std::min(give_up_at, now + std::chrono::microseconds(wait_us)));
        }
    }

    int readStreamStatus(Stream *, size_t &, int &flags, long long &time_ns, long) override {
        std::lock_guard<std::mutex> lock(mutex);
        char text[4096];
        for (ssize_t size; (size = recv(link, text, sizeof text, MSG_DONTWAIT)) > 0;) keep_report(string(text, size));
        if (reports.empty()) return SOAPY_SDR_TIMEOUT;
        int code;
        std::istringstream(reports.front()) >> code >> flags >> time_ns;
        reports.pop_front();
        return code;
    }

  private:
    const int link;
    size_t streamed = 0;  // the number of channels
    mutable std::mutex mutex;
    mutable std::deque<string> reports;

    std::minstd_rand noise;

    // Two tones, a DC offset and noise, through an ADC. Returns the block's flags.
    int fill(std::complex<float> *samples, int count, std::istream &block, long long &time_ns) {
        long long first;
        int bits;
        block >> first >> time_ns >> bits;
        std::complex<double> tones[2], turns[2];
        for (int n = 0; n < 2; n++) {
            double amplitude, cycles;
            block >> amplitude >> cycles;
            tones[n] = std::polar(amplitude, 2 * M_PI * std::fmod(cycles * first, 1.0));
            turns[n] = std::polar(1.0, 2 * M_PI * cycles);
        }
        const double counts = 1 << (bits - 1);
        const auto convert = [&](double level) {
            const double dither = double(noise()) / noise.max() - 0.5;
            return float(std::clamp(std::round((level + 0.004) * counts + dither), -counts, counts - 1) / counts);
        };
        for (int index = 0; index < count; index++) {
            const std::complex<double> sum = tones[0] + tones[1];
            samples[index] = {convert(sum.real()), convert(sum.imag())};
            for (int n = 0; n < 2; n++) tones[n] *= turns[n];
        }
        return time_ns < 0 ? 0 : SOAPY_SDR_HAS_TIME;
    }

    bool keep_report(const string &message) const {
        if (message[0] == '?') reports.push_back(message.substr(1));
        return message[0] == '?';
    }

    template <typename... Words> string ask(const Words &...words) const {
        std::ostringstream request;
        request.precision(17);
        ((request << words << '\t'), ...);
        const string line = request.str();
        std::lock_guard<std::mutex> lock(mutex);
        char text[4096];
        ssize_t size = send(link, line.data(), line.size() - 1, MSG_NOSIGNAL);
        while (size > 0) {
            do size = recv(link, text, sizeof text, 0);
            while (size < 0 && errno == EINTR);
            if (size <= 0 || keep_report(string(text, size))) continue;
            if (text[0] == '!') throw std::runtime_error(string(text + 1, size - 1));
            return string(text + 1, size - 1);
        }
        shutdown(link, SHUT_RDWR);  // a late answer must not be taken for the next one
        throw std::runtime_error("it hangs or was unplugged");
    }

    string get(const string &name, size_t channel = 0) const { return ask("get", name, channel); }

    double number(const string &name, size_t channel = 0) const { return std::stod(get(name, channel)); }

    Names names(const string &name) const {
        Names found;
        std::istringstream words(get(name));
        for (string word; words >> word;) found.push_back(word);
        return found;
    }
};

// It searches for nothing: only the radio that the arguments name exists.
SoapySDR::KwargsList find(const Kwargs &args) {
    return args.count("socket") ? SoapySDR::KwargsList{args} : SoapySDR::KwargsList{};
}

SoapySDR::Device *make(const Kwargs &args) { return new EmulatedRadio(args.count("socket") ? args.at("socket") : ""); }

const SoapySDR::Registry registry("testbed", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace

// Serves the bench on a Unix socket. docs/hardware.md lists the requests.

#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <string>
#include <system_error>

#include "bench.h"

namespace {

enum Request : uint32_t { READ = 1, WRITE, SEND, TAKE, PACE, RESET, FLIP, COUNT };

constexpr uint32_t LONGEST_REQUEST = 1 << 23;

int checked(int outcome, const std::string& what) {
    if (outcome < 0) throw std::system_error(errno, std::generic_category(), what);
    return outcome;
}

std::vector<uint8_t> bytes_of(const Words& words, size_t from, size_t count) {
    if (4 * from + count > 4 * words.size()) throw std::out_of_range("bytes are missing");
    const auto* first = reinterpret_cast<const uint8_t*>(words.data() + from);
    return {first, first + count};
}

// Does one request, and says whether it has a reply. Throws `out_of_range` if it makes no sense.
bool serve(Bench& bench, uint32_t request, const Words& given, Words& reply) {
    switch (request) {
    case READ:
        if (given.at(1) > 1024) throw std::out_of_range("more than a page");
        for (uint32_t n = 0; n < given[1]; ++n) reply.push_back(bench.read(given[0] + 4 * n));
        return true;
    case WRITE:
        for (size_t n = 1; n < given.size(); ++n) bench.write(given[0] + 4 * (n - 1), given[n]);
        return false;
    case SEND: {
        const size_t user = given.at(0), length = given.at(1);
        bench.queue.push_back({bytes_of(given, 2, user), bytes_of(given, 2 + (user + 3) / 4, length)});
        return false;
    }
    case TAKE:
        if (!bench.repeats) bench.drain();
        reply.swap(bench.results);
        reply.insert(reply.begin(), Bench::RESULT_WORDS);
        return true;
    case PACE:
        bench.repeats = given.at(2) != 0, bench.pauses = std::min(given[0], 99u), bench.stalls = given[1];
        return true;
    case RESET:
        bench.reset();
        return true;
    case FLIP:
        bench.flip_mask = given.at(1), bench.flip_after = given[0];
        return true;
    case COUNT:
        reply = {bench.row_writes, bench.switches, bench.errors};
        return true;
    default:
        throw std::out_of_range("no such request");
    }
}

bool receive(int socket, void* to, size_t bytes) {
    return bytes == 0 || recv(socket, to, bytes, MSG_WAITALL) == ssize_t(bytes);
}

// Serves a client's next request. False if the client is gone, or talks nonsense.
bool answer(Bench& bench, int client) {
    uint32_t head[2];
    if (!receive(client, head, sizeof head) || head[1] > LONGEST_REQUEST) return false;
    Words given(head[1]), reply;
    if (!receive(client, given.data(), 4 * given.size())) return false;
    try {
        if (!serve(bench, head[0], given, reply)) return true;
    } catch (const std::out_of_range&) {
        return false;
    }
    reply.insert(reply.begin(), reply.size());
    return send(client, reply.data(), 4 * reply.size(), MSG_NOSIGNAL) == ssize_t(4 * reply.size());
}

// Takes the place of a socket that nothing listens on, and of nothing else.
int listen_on(const std::string& path) {
    sockaddr_un name{AF_UNIX, {}};
    if (path.size() >= sizeof name.sun_path) throw std::runtime_error("the socket's path is too long");
    path.copy(name.sun_path, path.size());
    const auto* address = reinterpret_cast<const sockaddr*>(&name);
    const int listener = checked(socket(AF_UNIX, SOCK_STREAM, 0), "cannot make a socket");
    struct stat found;
    if (lstat(path.c_str(), &found) == 0 && S_ISSOCK(found.st_mode)) {
        if (connect(listener, address, sizeof name) == 0) throw std::runtime_error(path + " is in use");
        unlink(path.c_str());
    }
    umask(077);
    checked(bind(listener, address, sizeof name), "cannot listen on " + path);
    checked(listen(listener, 8), "cannot listen on " + path);
    return listener;
}

[[noreturn]] void run(const std::string& path) {
    // Memories and registers start with noise, so that nothing can come to rely on zeros.
    VerilatedContext context;
    context.randReset(2);
    context.randSeed(1);
    Bench bench(&context);
    std::vector<pollfd> sockets{{listen_on(path), POLLIN, 0}};
    std::fprintf(stderr, "the model is listening: address=unix:%s\n", path.c_str());
    for (;;) {
        if (poll(sockets.data(), sockets.size(), -1) < 0) continue;
        for (size_t n = sockets.size() - 1; n > 0; --n) {
            if (sockets[n].revents == 0 || answer(bench, sockets[n].fd)) continue;
            close(sockets[n].fd);
            sockets.erase(sockets.begin() + n);
        }
        const int client = sockets[0].revents ? accept(sockets[0].fd, nullptr, nullptr) : -1;
        if (client >= 0) sockets.push_back({client, POLLIN, 0});
    }
}

}  // namespace

int main(int count, char** arguments) {
    if (count != 2) {
        std::fprintf(stderr, "usage: %s SOCKET\n", arguments[0]);
        return 2;
    }
    try {
        run(arguments[1]);
    } catch (const std::exception& error) {
        std::fprintf(stderr, "error: %s\n", error.what());
        return 1;
    }
}

package layout

import (
	"go/ast"
	"go/token"
	"go/types"
	"testing"
)

// maxPackageLines is "about 2,000", with room to finish a change before splitting. Test files do not count.
const maxPackageLines = 2200

func TestNoPackageIsTooLarge(t *testing.T) {
	lines := map[string]int{}
	for _, file := range sources(t) {
		if !file.isTest {
			lines[file.pkg] += file.lines
		}
	}
	for pkg, count := range lines {
		if count > maxPackageLines {
			t.Errorf("%s has %d lines: split it by job", pkg, count)
		}
	}
}

func TestInitialisersHideNoSideEffect(t *testing.T) {
	for _, file := range sources(t) {
		ast.Inspect(file.File, func(node ast.Node) bool {
			var init ast.Stmt
			var condition ast.Expr
			switch node := node.(type) {
			case *ast.IfStmt:
				init, condition = node.Init, node.Cond
			case *ast.SwitchStmt:
				init = node.Init
			}
			if init != nil && !isIdiom(init, condition) {
				t.Errorf("%s:%d: give the initialiser a statement of its own", file.path, positions.Position(init.Pos()).Line)
			}
			return true
		})
	}
}

// isIdiom reports whether an initialiser only declares variables, or is `if ..., err = f(); err != nil`.
func isIdiom(init ast.Stmt, condition ast.Expr) bool {
	assignment, ok := init.(*ast.AssignStmt)
	if !ok || assignment.Tok == token.DEFINE {
		return ok
	}
	last := assignment.Lhs[len(assignment.Lhs)-1]
	return condition != nil && types.ExprString(last) == "err" && types.ExprString(condition) == "err != nil"
}
